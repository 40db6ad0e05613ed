"""What helps a learner with a mission. `choice.py` picks among them, and `aid.py` is their form."""
