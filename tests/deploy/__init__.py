"""What ships beside the programs, held against them: alerts, the dashboard, the pod and the manual."""
