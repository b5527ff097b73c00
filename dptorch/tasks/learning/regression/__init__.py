"""What a linear run does for a statistician: it chooses and reports its penalty, and tests its coefficients."""
