"""`skyjury import` makes a scenario from the missions that ground stations and logs hold.

`parse` reads a file into the MAVLink commands of `items`. `navigator` steps through those as an
autopilot would, and `legs` gathers what it finds into an `itinerary`. `scenario` puts a team's
itineraries on a grid, and `run` writes the result and describes it.
"""
