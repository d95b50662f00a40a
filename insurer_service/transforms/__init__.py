"""T: from rating factors X to the design X̃ that the TTP sees."""
