name: erdos_renyi
