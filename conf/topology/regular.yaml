name: regular
