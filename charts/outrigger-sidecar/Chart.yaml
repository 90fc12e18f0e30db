apiVersion: v2
name: outrigger-sidecar
description: Templates that add Outrigger to any pod
type: library
version: 0.2.0
appVersion: 0.2.0
