"""What an open-ended run is worth when it is stopped, against a run that was planned for that length."""
