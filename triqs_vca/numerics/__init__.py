"""Small matrix operations, the integral over imaginary frequencies, and discrete symmetries."""
