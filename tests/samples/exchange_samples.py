"""A PSS/E case and a UCTE case, and pypowsybl as their second reader."""

import numpy as np
import pypowsybl

RAW = """0, 100.0, 33, 0, 1, 60.0
Three voltage levels

11,'NORD, A/B', 230.0,3,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9
12,'Süd', 230.0,2,1,2,1,1.0,0.0,1.1,0.9,1.1,0.9
20,'C', 115.0,1,2,2,1,1.0,0.0,1.1,0.9,1.1,0.9
21,'D', 115.0,1,2,2,1,1.0,0.0,1.1,0.9,1.1,0.9
30,'E', 13.8,1,2,2,1,1.0,0.0,1.1,0.9,1.1,0.9
31,'F', 13.8,2,2,2,1,1.0,0.0,1.1,0.9,1.1,0.9
0 / END OF BUS DATA, BEGIN LOAD DATA
12,'1',1,1,2,50.0,10.0,0.0,0.0,0.0,0.0,1,1,0
20,'1',1,2,2,40.0,12.0,0.0,0.0,0.0,0.0,1,1,0
21,'1',1,2,2,30.0,9.0,0.0,0.0,0.0,0.0,1,1,0
21,'2',0,2,2,99.0,9.0,0.0,0.0,0.0,0.0,1,1,0
30,'1',1,2,2,8.0,3.0,0.0,0.0,0.0,0.0,1,1,0
0 / END OF LOAD DATA, BEGIN FIXED SHUNT DATA
20,'1',1,0.5,6.0
0 / END OF FIXED SHUNT DATA, BEGIN GENERATOR DATA
11,'1',0.0,0.0,200.0,-200.0,1.03,0,300.0,0.0,1.0,0.0,0.0,1.0,1,100.0,300.0,0.0,1,1.0
12,'G1',40.0,0.0,90.0,-90.0,1.02,0,100.0,0.0,1.0,0.0,0.0,1.0,1,100.0,80.0,0.0,1,1.0
12,'G2',10.0,0.0,30.0,-30.0,1.02,0,100.0,0.0,1.0,0.0,0.0,1.0,1,100.0,80.0,0.0,1,1.0
31,'1',15.0,4.0,4.0,4.0,1.05,0,20.0,0.0,1.0,0.0,0.0,1.0,1,100.0,20.0,0.0,1,1.0
0 / END OF GENERATOR DATA, BEGIN BRANCH DATA
11,12,'A',0.005,0.05,0.08,200.0,0.0,0.0,0.001,0.01,0.0,-0.05,1,1,0.0,1,1.0
11,12,'B',0.005,0.05,0.08,200.0,0.0,0.0,0.0,0.0,0.0,0.0,0,1,0.0,1,1.0
20,21,'1',0.02,0.09,0.02,0.0,0.0,0.0,0.0,0.0,0.0,0.0,1,1,0.0,1,1.0
0 / END OF BRANCH DATA, BEGIN TRANSFORMER DATA
21,12,0,'1',2,2,1,0.002,-0.01,2,'UP',1,1,1.0
0.004,0.12,150.0
117.0,0.0,-3.0,150.0,0.0,0.0,0,0,1.1,0.9,1.1,0.9,33,0,0.0,0.0,0.0
226.0,0.0
31,20,0,'1',1,3,2,20000.0,0.008,2,'STEP',1,1,1.0
60000.0,0.1,25.0
1.0,0.0,0.0,25.0,0.0,0.0,0,0,1.1,0.9,1.1,0.9,33,0,0.0,0.0,0.0
1.0,0.0
20,11,30,'T',1,2,1,0.001,-0.02,2,'THREE',1,1,1.0
0.003,0.1,200.0,0.004,0.14,40.0,0.005,0.09,40.0,1.0,0.0
1.02,0.0,2.0,200.0,0.0,0.0,0,0,1.1,0.9,1.1,0.9,33,0,0.0,0.0,0.0
0.99,0.0,0.0,200.0,0.0,0.0,0,0,1.1,0.9,1.1,0.9,33,0,0.0,0.0,0.0
1.01,0.0,-30.0,40.0,0.0,0.0,0,0,1.1,0.9,1.1,0.9,33,0,0.0,0.0,0.0
0 / END OF TRANSFORMER DATA, BEGIN AREA DATA
0 / END OF AREA DATA, BEGIN TWO-TERMINAL DC DATA
0 / END OF TWO-TERMINAL DC DATA, BEGIN VOLTAGE SOURCE CONVERTER DATA
0 / END OF VOLTAGE SOURCE CONVERTER DATA, BEGIN IMPEDANCE CORRECTION DATA
0 / END OF IMPEDANCE CORRECTION DATA, BEGIN MULTI-TERMINAL DC DATA
0 / END OF MULTI-TERMINAL DC DATA, BEGIN MULTI-SECTION LINE DATA
0 / END OF MULTI-SECTION LINE DATA, BEGIN ZONE DATA
0 / END OF ZONE DATA, BEGIN INTER-AREA TRANSFER DATA
0 / END OF INTER-AREA TRANSFER DATA, BEGIN OWNER DATA
0 / END OF OWNER DATA, BEGIN FACTS CONTROL DEVICE DATA
0 / END OF FACTS CONTROL DEVICE DATA, BEGIN SWITCHED SHUNT DATA
21,1,0,1,1.2,0.8,0,100.0,'',10.0,3,5.0
0 / END OF SWITCHED SHUNT DATA, BEGIN GNE DEVICE DATA
0 / END OF GNE DEVICE DATA
Q
"""

UCTE = """##C 2007.05.01
Two voltage levels
##N
##ZDE
DNORD_11 Nord         0 3 400.00 0.00000 0.00000 0.00000 0.00000 0.00000 -900.00 900.000 -900.00
DSUED_11 Sued         0 2 398.00 100.000 20.0000 -200.00 0.00000 0.00000 -400.00 300.000 -300.00
DSUED_12 Sued 2       0 0        50.0000 10.0000 0.00000 0.00000
DSUED_21 Sued 220     0 0        120.000 30.0000 0.00000 0.00000
DWEST_21 West         0 0        80.0000 25.0000 -10.000 -2.0000
DNORD_21 Nord 220     0 0        20.0000 5.00000 0.00000 0.00000
##L
DNORD_11 DSUED_11 1 0 2.0000 20.000 250.0000   2000 Main
DSUED_11 DSUED_12 1 2 0.0000 0.0000 0.000000   3000 Coupler
DSUED_21 DWEST_21 1 1 3.0000 18.000 120.0000   1000 Equivalent
DNORD_21 DWEST_21 1 0 4.0000 25.000 150.0000   1000 Second
##T
DSUED_21 DSUED_12 1 0 225.0 400.0 500.0 0.2000 12.000 -20.0000 3.0000   1200 One
DNORD_11 DNORD_21 1 0 400.0 231.0 500.0 0.6000 40.000 -5.00000 1.0000    700 Two
##R
DSUED_21 DSUED_12 1 1.250 10   2
DNORD_11 DNORD_21 1                    1.000 60.00 10   3       ASYM
"""


def second_opinion(path, limits=False):
    """The network that pypowsybl reads and solves, and its voltages in per unit by its bus names."""
    network = pypowsybl.network.load(str(path))
    exact = {"newtonRaphsonConvEpsPerEq": "1e-9"}
    start = pypowsybl.loadflow.VoltageInitMode.DC_VALUES
    options = pypowsybl.loadflow.Parameters(
        start, distributed_slack=False, use_reactive_limits=limits, provider_parameters=exact
    )
    assert pypowsybl.loadflow.run_ac(network, options)[0].status.name == "CONVERGED"
    buses = network.get_bus_breaker_view_buses()
    kv = network.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    return network, buses.v_mag / kv * np.exp(1j * np.deg2rad(buses.v_angle))


def voltages(net):
    return net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))


def largest_difference(ours, theirs):
    """Over our supplied buses, from the angle of the first."""
    ours = ours.dropna()
    theirs = theirs[ours.index]
    turn = np.exp(1j * np.angle(ours.iloc[0] / theirs.iloc[0]))
    return abs(ours - theirs * turn).max(skipna=False)
