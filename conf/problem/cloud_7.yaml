name: cloud_7
family: cloud
