name: path
