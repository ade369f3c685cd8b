"""Where a state meets the apparatus and the data: packed shots, the engines that sum over them, ranks."""
