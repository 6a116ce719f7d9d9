"""Every file that qctrl writes and reads, each with its format version."""
