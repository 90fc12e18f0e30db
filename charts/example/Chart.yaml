apiVersion: v2
name: example
description: An application's own chart, with Outrigger added from the library chart
type: application
version: 0.2.0
dependencies:
  - name: outrigger-sidecar
    version: 0.2.0
