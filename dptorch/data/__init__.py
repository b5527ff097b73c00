"""Records and where they come from: tables, images, generators and PyTorch data sets, with schemas and partitions."""
