"""What keeps old files working: the migrations, and the code that only old weights need."""
