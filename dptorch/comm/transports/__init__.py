"""The transport between processes: torch.distributed, with TLS between each pair of ranks."""
