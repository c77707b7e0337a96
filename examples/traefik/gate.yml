# The routes for traefik.yml.

http:
  routers:
    tool:
      rule: PathPrefix(`/tool/`)
      middlewares: [own-headers, gate]
      service: tool
    tool-forms:
      rule: PathPrefix(`/tool/`) && Method(`POST`)
      middlewares: [own-headers, whole-body, gate]
      service: tool
    authapp:
      rule: PathPrefix(`/`)
      service: authapp

  middlewares:
    own-headers:
      headers:
        # The gate would believe a client's, before Traefik's X-Forwarded-Method and X-Forwarded-Uri.
        customRequestHeaders:
          X-Original-Method: ""
          X-Original-URI: ""
        # So that no cache shows the tool to someone who has not passed the gate.
        customResponseHeaders:
          Cache-Control: private, no-store
    # A browser that is still uploading would see a reset, and not the redirect that renews its cookie.
    whole-body:
      buffering:
        # The tool's largest upload.
        maxRequestBodyBytes: 20000000
    gate:
      forwardAuth:
        # The role that people need. Without it, anyone who is signed in may pass.
        address: http://127.0.0.1:8000/auth/gate?redirect=1&role=staff
        trustForwardHeader: false
        # The gate's headers replace the client's. Many frameworks would read X_Auth_Roles as X-Auth-Roles.
        authResponseHeadersRegex: (?i)^X[-_]Auth[-_]

  services:
    authapp:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:8000
    # It believes the X-Auth headers, so nothing but Traefik may be able to reach it.
    tool:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:9000
