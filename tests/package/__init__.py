"""Slow checks in a minimal Debian, which scripts/check-package runs."""
