format: 1
name: stored-equipment
step_hours: 2
aging: {kind: thermal, max_hot_spot_c: 110}
ambient: [5, 30]
price: {"00:00": 0.1, "16:00": 0.4}
evs:
  stay_error: 0.3
  phase: single
  battery: {capacity_kwh: [50, 80], discharge_kw: 5}
meter: {export_price: 0.05, peak_price_per_kw: 0.5}
phases: {source_pu: 1.02, min_pu: 0.94}
network:
  - name: transformer
    rated_kw: 30
    max_kw: 45
    impedance: {r_ohm: 0.03, x_ohm: 0.09, r0_ohm: 0.03, x0_ohm: 0.09}
    storage: {capacity_kwh: 20, max_kw: 5}
  - &lane
    name: east
    parent: transformer
    max_kw: 40
    impedance: {r_ohm: 0.06, x_ohm: 0.015, r0_ohm: 0.24, x0_ohm: 0.06}
    base_load: {scale: 0.06}
    solar: {peak_kw: 10}
    evs: {count: 2, max_kw: 7}
  - {<<: *lane, name: west}
