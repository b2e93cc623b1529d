"""Arrays in, arrays out. Series are (nodes, time); networks are numbered from 0."""
