# Prometheus's alert rules for the metrics of `sunfield health OUT --serve`, scraped as the job
# "sunfield". Name this file under rule_files. `sunfield health OUT` prints each stall's cause.
groups:
  - name: sunfield
    rules:
      - alert: SunfieldUnobserved
        expr: absent(up{job="sunfield"} == 1)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: sunfield health does not answer, or cannot read OUT.
      - alert: SunfieldStalled
        expr: sunfield_up == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The stream of {{ $labels.site }} is stalled, failing or not running."
      - alert: SunfieldNoResults
        expr: sunfield_result_age_seconds > 900 and on (site) sunfield_sun_elevation_degrees > 10
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }} has given no result for 15 minutes of daylight."
      - alert: SunfieldBehind
        expr: sunfield_tick_age_seconds > 600 and on (site) sunfield_lag_messages > 100
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The results of {{ $labels.site }} are over ten minutes behind its input."
      - alert: SunfieldInstrumentSilent
        expr: sunfield_input_age_seconds > 1800 and on (site) sunfield_sun_elevation_degrees > 10
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.kind }} {{ $labels.id }} of {{ $labels.site }} has been silent for half an hour."
      - alert: SunfieldManyRejects
        expr: increase(sunfield_inputs_rejected_total[30m]) > 100
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }} has rejected over 100 inputs in half an hour. See its table rejects."
