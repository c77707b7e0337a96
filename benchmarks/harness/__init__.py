"""What every scenario needs: servers, a load generator and a report."""
