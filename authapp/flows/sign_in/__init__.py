"""One pipeline that takes any method's authentication: signing in, registering and re-authenticating."""
