"""Files and frames to named columns; layouts and pedigrees."""
