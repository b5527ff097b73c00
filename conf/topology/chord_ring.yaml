name: chord_ring
