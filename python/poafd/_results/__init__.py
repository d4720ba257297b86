"""What the user gets back, and how it is shown and stored. Nothing here starts a solver."""
