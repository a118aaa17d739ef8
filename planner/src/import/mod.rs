//! Networks and flows, from the files that people have.
