apiVersion: v2
name: prefetchd
description: Makes cold containers start like warm ones
type: application
version: 0.3.0
appVersion: 0.3.0
