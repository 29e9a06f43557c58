"""The experiments of the FalconFS and Mantle papers, on this machine."""
