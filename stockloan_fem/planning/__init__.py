"""From a problem and the points asked for to a domain, its grading and a time grid."""
