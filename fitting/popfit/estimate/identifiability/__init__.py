"""Which parameters no data of this kind could determine, and what is determined instead."""
