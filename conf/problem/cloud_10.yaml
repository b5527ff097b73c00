name: cloud_10
family: cloud
