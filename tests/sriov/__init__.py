"""The relay on an emulated virtual function. scripts/check-sriov runs these."""
