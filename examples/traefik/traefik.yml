# Put a tool with pages of its own behind sign-in. In this folder: traefik --configFile=traefik.yml
# Run authapp with PUBLIC_URL=http://localhost:8080, PAGE_COOKIE_PATH=/, APP_URL=/tool/ and TRUSTED_PROXIES=1.
# There is no access log, because the links in mail end in a token. authapp logs its requests itself, without it.

global:
  checkNewVersion: false
  sendAnonymousUsage: false

entryPoints:
  web:
    address: 127.0.0.1:8080

providers:
  file:
    filename: gate.yml
