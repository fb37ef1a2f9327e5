"""What each release promised: its examples, signatures, draws and folders, as `record.py` saved them."""
