"""What becomes of the effects under other assumptions."""
