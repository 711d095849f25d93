"""Local folders and buckets on S3 or Google Cloud Storage, behind one interface."""
