"""Steps from project to project, shared by the API, the command line and the dock."""
