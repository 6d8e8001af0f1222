"""Write the reduced net, and a frozen `Record` of how it was made."""
