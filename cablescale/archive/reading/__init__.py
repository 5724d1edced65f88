"""From stored chunks to blocks of samples."""
