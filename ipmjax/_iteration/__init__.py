"""What the methods share: the driver, units, starts, line searches and the stopping test."""
