"""Awkward additions to the trunk of `dss_support`."""

AWKWARD = {
    "plain": "",
    "four_wire": """
New Transformer.t buses=[c lv.1.2.3.4] conns=[delta wye] kvs=[12.47 .48] kvas=[500 500] xhl=4
New Reactor.earth phases=1 bus1=lv.4 r=2 x=0
New WireData.w gmrac=.0244 diam=.721 rac=.306 runits=mi gmrunits=ft radunits=in normamps=500
New LineGeometry.g nconds=4 nphases=4 cond=1 wire=w x=-1 h=28 units=ft cond=2 wire=w x=0 h=28
~ cond=3 wire=w x=1 h=28 cond=4 wire=w x=0 h=26
New Line.l1 bus1=lv.1.2.3.4 bus2=l1.1.2.3.4 geometry=g length=60 units=m
New Line.l2 bus1=l1.1.2.3.4 bus2=l2.1.2.3.4 geometry=g length=60 units=m
New Line.l3 bus1=l2.1.2.3.4 bus2=l3.1.2.3.4 geometry=g length=60 units=m
New Reactor.rod phases=1 bus1=l2.4 bus2=rod.1 r=1 x=0
New Reactor.soil phases=1 bus1=rod.1 r=20 x=0
New Load.l1 phases=1 bus1=l1.1.4 kv=.277 kw=20
New Load.l2 bus1=l2.1.2.3.4 kv=.48 kw=45
New Load.l3 phases=1 bus1=l3.2.4 kv=.277 kw=12
""",
    "centre_tap": """
New XfmrCode.ct phases=1 windings=3 kvs=[7.2 .12 .12] kvas=[50 50 50] %imag=.5 %noloadloss=.2 xhl=2 xht=2 xlt=1.4
New Transformer.ct xfmrcode=ct buses=[e.2 x.1.0 x.0.2]
New Line.drop phases=2 bus1=x.1.2 bus2=house.1.2 rmatrix=[.4|.1 .4] xmatrix=[.17|.13 .17] length=.05
New Load.oven phases=1 bus1=house.1.2 kv=.24 kw=8
New Load.lamp phases=1 bus1=house.1 kv=.12 kw=3
New PVSystem.roof phases=1 bus1=house.1.2 kv=.24 pmpp=5 kva=6
""",
    "transformers": """
New AutoTrans.at phases=3 windings=2 buses=[d up] conns=[s w] kvs=[12.47 7.2] kvas=[2000 2000] xhx=3
New Line.up bus1=up bus2=up2 linecode=oh length=.3 units=km
New Load.up bus1=up2 kv=7.2 kw=200
New Transformer.three windings=3 buses=[a m t] conns=[delta wye delta] kvs=[12.47 4.16 .48] kvas=[1000 1000 300]
~ xhl=6 xht=8 xlt=4
New Load.m bus1=m.1 phases=1 kv=2.4 kw=90
New Load.t bus1=t conn=delta kv=.48 kw=60
New Transformer.o1 phases=1 buses=[c.1 od.1.2] kvs=[7.2 .48] kvas=[100 100] xhl=2
New Transformer.o2 like=o1 buses=[c.2 od.2.3]
New Load.od bus1=od conn=delta kv=.48 kw=50
""",
    "ungrounded": """
New Transformer.dd buses=[c f] conns=[wye delta] kvs=[12.47 4.16] kvas=[1000 1000] xhl=5
New Line.f1 bus1=f bus2=f1 linecode=oh length=.5 units=km
New Line.f2 bus1=f1 bus2=f2 r1=.3 x1=.2 r0=.6 x0=.9 c1=200 c0=200 length=.5 units=km
New Load.f1 bus1=f1.1.2 phases=1 conn=delta kv=4.16 kw=120
New Load.f2 bus1=f2.1.2.3 phases=2 conn=delta kv=4.16 kw=160 model=4
New Load.star bus1=a.1.2.3.4 kv=12.47 kw=90 model=2
""",
    "ungrounded_without_charging": """
New Transformer.dd buses=[c f] conns=[delta delta] kvs=[12.47 4.16] kvas=[1000 1000] xhl=5
New Line.f1 bus1=f bus2=f1 linecode=oh length=.5 units=km cmatrix=[0|0 0|0 0 0]
New Line.f2 bus1=f1 bus2=f2 r1=.3 x1=.2 r0=.6 x0=.9 c1=0 c0=0 length=.5 units=km
New Load.f1 bus1=f1.1.2 phases=1 conn=delta kv=4.16 kw=220 daily=day
""",
    "shunts_and_reactors": """
New Reactor.ser bus1=d bus2=r rmatrix=[1|.1 1|.1 .1 1] xmatrix=[2|.3 2|.2 .3 2]
New Capacitor.ser bus1=r bus2=r2 cuf=2000 kv=12.47
New Reactor.seq bus1=a bus2=s z1=[1 2] z2=[1 3] z0=[2 5]
New Load.r bus1=r2 kv=12.47 kw=100
New Load.s bus1=s.1 phases=1 kv=7.2 kw=100
New Capacitor.delta bus1=c kv=12.47 kvar=300 conn=delta
New Capacitor.star bus1=b bus2=b.4.4.4 kv=12.47 kvar=300
New Capacitor.steps bus1=d kv=12.47 numsteps=2 kvar=[150 150] states=[1 0]
New Reactor.shunt bus1=r kv=12.47 kvar=100
""",
    "sources": """
New Vsource.second bus1=far basekv=12.47 pu=1.02 angle=-.5
New Line.far bus1=far bus2=mid linecode=oh length=2 units=km
New Line.mid bus1=mid bus2=d linecode=oh length=2 units=km
New Isource.i bus1=e.2 phases=1 amps=5 angle=-120
New Generator.pv bus1=mid kv=12.47 kw=200 model=3 vpu=1.02 maxkvar=50 minkvar=-50
""",
    "switching": """
New Line.tie bus1=a bus2=d switch=yes
Open Line.tie 2
New Line.spare bus1=a bus2=nowhere linecode=oh enabled=no
New Line.off bus1=a bus2=c linecode=oh
Disable Line.off
New Load.off bus1=c kv=12.47 kw=900 enabled=no
New Line.cut bus1=c bus2=dead1 switch=yes
New SwtControl.cut switchedobj=Line.cut switchedterm=1 normal=open state=open
New Line.dead bus1=dead1 bus2=dead2 linecode=oh
New Line.deader bus1=dead2 bus2=dead3 linecode=oh
New Load.dead bus1=dead2 kv=12.47 kw=50
New Line.broken bus1=b bus2=br r1=.1 x1=.1 r0=.1 x0=.1 c1=0 c0=0
Open Line.broken 1 2
New Load.br bus1=br kv=12.47 kw=60
New Fuse.e monitoredobj=Line.e ratedcurrent=200
New Recloser.b monitoredobj=Line.b phasetrip=900 groundtrip=900
New Relay.a monitoredobj=Line.a phasecurve=d phasetrip=2000
""",
    "mesh_and_rephasing": """
New Line.loop bus1=a bus2=g linecode=oh length=1 units=km
New Line.loop2 like=loop bus1=g bus2=d
New Line.twin like=loop bus1=b bus2=c
New Line.roll bus1=g.1.2.3 bus2=h.2.3.1 linecode=oh length=1 units=km
New Line.swap bus1=h.3 bus2=i.1 linecode=one length=1 units=km
New Load.h bus1=h.2 phases=1 kv=7.2 kw=100
New Load.i like=h bus1=i.1 kw=70
BatchEdit Load..* vminpu=0.9
""",
    "controls": """
New Transformer.reg buses=[d dr] kvs=[12.47 12.47] kvas=[5000 5000] xhl=.01
New RegControl.reg transformer=reg winding=2 vreg=124 band=1 ptratio=60 bus=z
New Line.y bus1=dr bus2=y linecode=oh length=2 units=km
New Line.z bus1=y bus2=z linecode=oh length=2 units=km
New Load.z bus1=z kv=12.47 kw=600
New Capacitor.off bus1=y kv=12.47 kvar=300
New CapControl.off capacitor=off element=Line.a type=voltage ptratio=60 onsetting=110 offsetting=118
New EnergyMeter.head Line.a 1
New Monitor.m Line.b 1
New Sensor.s element=Line.c
""",
    "load_models": "".join(
        f"New Load.m{model} bus1={bus} kv=12.47 kw=60 pf=.9 model={model} zipv=[.3 .3 .4 .2 .3 .5 .5] daily=day\n"
        for model, bus in enumerate("abcdabcd", 1)
    )
    + """
New Load.low bus1=c kv=14 kw=100
New Load.high bus1=c kv=11 kw=100
New Load.fixed bus1=b kv=12.47 kw=100 status=fixed daily=day
New Load.xf bus1=b kv=12.47 xfkva=100 allocationfactor=.4
New Load.bill bus1=d kv=12.47 kwh=20000
Set LoadMult=0.9 Year=2 %growth=5
""",
    "generation": """
New XYCurve.eff npts=3 xarray=[.1 .4 1] yarray=[.86 .93 .97]
New Generator.g1 bus1=b kv=12.47 kw=200 pf=.95 daily=day
New Generator.g2 bus1=c.1.2 phases=1 conn=delta kv=12.47 kw=80 kvar=-20 model=2
New Generator.g7 bus1=c kv=12.47 kw=80 pf=1 model=7
New PVSystem.p1 bus1=c kv=12.47 pmpp=300 kva=280 pf=-.95 effcurve=eff daily=sun
New PVSystem.p2 bus1=e.2 phases=1 kv=7.2 pmpp=50 kva=60 kvar=10 daily=sun
New PVSystem.p3 bus1=b conn=delta kv=12.47 pmpp=100 kva=110 irradiance=.8 daily=sun
New Storage.s1 bus1=b kv=12.47 kwrated=100 kwhrated=900 %stored=70 state=discharging %discharge=50
New LoadShape.cycle npts=6 interval=4 mult=[-.5 -.5 0 .6 .8 0]
New Storage.s2 bus1=c.1 phases=1 kv=7.2 kwrated=60 kwhrated=600 %stored=40 dispmode=follow daily=cycle
Set GenMult=0.8
""",
    "shapes": """
New LoadShape.pq npts=6 interval=4 mult=[.2 .5 1 1 .7 .3] qmult=[1 .9 .2 .1 .8 1]
New LoadShape.kw npts=6 interval=4 mult=[50 120 300 260 180 60] useactual=yes
New LoadShape.kva npts=3 interval=0 hour=[0 10 24] mult=[40 250 90] qmult=[90 20 60] useactual=yes
New Load.pq bus1=c kv=12.47 kw=300 kvar=200 daily=pq
New Load.kw bus1=b kv=12.47 daily=kw pf=.9
New Load.unity bus1=c kv=12.47 kw=100 kvar=80 daily=kw
New Load.kva bus1=b kv=12.47 daily=kva
New Generator.kva bus1=c kv=12.47 daily=kva
""",
    "odd_classes": """
New IndMach012.motor bus1=c kv=12.47 kw=100 kva=130 conn=delta
New Fault.leak bus1=b.1 phases=1 r=5000
New Storage.s bus1=e.2 phases=1 kv=7.2 kwrated=50 kwhrated=100
New StorageController.sc element=Line.a kwtarget=90000
""",
    "odd_names": """
New Line.n1 bus1=d bus2="big yard" linecode=oh
New "Line.n 2" bus1="big yard" bus2="a!b=c,d" linecode=oh
New Line.n3 bus1="a!b=c,d" bus2=Mühle linecode=oh
New Line.eq_src_d bus1=mühle bus2='x"y' linecode=oh
New "Load.my load" bus1=mühle kv=12.47 kw=100
New "LoadShape.my shape" npts=2 interval=12 mult=[.5 1]
New Load.n bus1="a!b=c,d" kv=12.47 kw=100 daily="my shape"
""",
    "reconductored": """
New LineCode.heavy r1=.1 x1=.3 r0=.3 x0=.9 units=km
New EnergyMeter.head Line.a 1 peakcurrent=[90 90 90]
New Load.xf bus1=d kv=12.47 xfkva=300
MakeBusList
Solve
Reconductor line1=Line.b line2=Line.c linecode=heavy
AllocateLoads
Set LoadMult=1
""",
    "admittance_loads": "Set LoadModel=Admittance\n",
    "time_mode": "Set Mode=Daily Number=2 StepSize=4h\nSolve\nSet Mode=Snapshot\nSolve LoadMult=0.8\n",
}
