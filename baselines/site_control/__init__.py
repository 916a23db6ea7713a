"""SiteControl: either env with two numbers as its action, whatever the number of EVs."""
