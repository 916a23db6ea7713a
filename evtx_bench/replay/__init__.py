"""Playing a site from day to day without a cut, through the live controller."""
