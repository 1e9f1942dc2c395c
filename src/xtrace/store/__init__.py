"""Where candidates, records and blobs are kept."""
