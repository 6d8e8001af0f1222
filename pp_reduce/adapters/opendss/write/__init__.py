"""Write the script of the reduced feeder, and a frozen `Record` of how it was made."""
