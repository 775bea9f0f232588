"""From a folder or a name on the Hub to batches of images."""
