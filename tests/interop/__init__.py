"""The relay between tunnels of the Linux kernel itself, which runs in a virtual machine."""
