"""What every layer shares: small linear algebra, addressed random numbers, argument checks and limits."""
