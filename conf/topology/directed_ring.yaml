name: directed_ring
