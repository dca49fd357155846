"""Files, frames and formulas to arrays, and the choice of the cheapest exact structure."""
