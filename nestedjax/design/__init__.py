"""Arrays to a `Problem`: terms, parameters, compression, the choice of structure and the search grid."""
