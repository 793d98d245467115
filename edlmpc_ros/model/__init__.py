"""What a plant is: difference equations, linear forms and their PJM."""
