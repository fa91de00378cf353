"""`iofpl selftest`: is this installation right on these devices, does it learn, and how fast is it?"""
