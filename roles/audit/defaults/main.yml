---
audit_uri: null
audit_domains: null
audit_paths: []
audit_max_depth: 10
audit_max_age: 30d
audit_min_free: 10%
audit_check: false
audit_fail_at: never
audit_html: disk-audit.html
audit_json: null
audit_metrics: null
