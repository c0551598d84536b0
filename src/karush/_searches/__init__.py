"""Line searches, as state machines that judge one trial length and propose the next."""
