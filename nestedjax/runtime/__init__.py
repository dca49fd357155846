"""How programs run: compiling, the cache of compiled programs, padding and chunks."""
