"""What the user passes, checked and in the form that the extension takes. Nothing here solves."""
