"""Monte-Carlo studies: chunks, devices, summaries and checkpoints."""
