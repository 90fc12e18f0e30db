apiVersion: v2
name: outrigger
description: Outrigger as a shared Deployment, for callers that cannot have a sidecar
type: application
version: 0.2.0
appVersion: 0.2.0
dependencies:
  # Copied into charts/, so there is nothing to fetch.
  - name: outrigger-sidecar
    version: 0.2.0
